"""Settings, durations, tables and text, read and checked in one place."""
