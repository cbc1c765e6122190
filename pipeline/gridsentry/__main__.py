from gridsentry.cli import main

main()
