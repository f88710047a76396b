from dyadkey.cli import main

main()
