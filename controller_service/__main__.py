from controller_service.cli import main

main()
