from jbqa_cli.app import main

main()
