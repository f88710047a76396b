"""`python -m alice`, in a checkout."""

from dyadkey.cli import run_alone

if __name__ == "__main__":
    run_alone("alice")
