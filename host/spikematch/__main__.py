from spikematch.cli import main

main()
