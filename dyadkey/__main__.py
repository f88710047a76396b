from dyadkey.cli.main import main

main()
