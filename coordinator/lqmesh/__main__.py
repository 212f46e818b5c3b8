from lqmesh.cli import main

main()
