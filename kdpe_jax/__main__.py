from .cli._main import console

if __name__ == "__main__":
    console()
