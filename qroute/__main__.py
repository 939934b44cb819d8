from qroute.cli.main import main

main()
