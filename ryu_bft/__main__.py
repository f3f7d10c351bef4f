from ryu_bft.cli.main import main

main()
