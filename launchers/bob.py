"""`python -m bob`, once installed. Nothing imports this."""

from dyadkey.cli import run_alone

if __name__ == "__main__":
    run_alone("bob")
