"""Stimulate at a chosen phase of theta, while the rhythm is steady."""
