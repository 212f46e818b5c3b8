"""The supervisor's entry point. Its name is fixed, so that a host of any release can answer."""

from lqmesh_agent.supervisor.server import main

if __name__ == "__main__":
    main()
