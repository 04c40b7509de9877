from pemc_ray.cli._app import main

if __name__ == "__main__":
    main()
