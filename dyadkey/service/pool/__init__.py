"""The pool: one SQLite file that holds the keys and everything that must survive a crash.

What `status` and `take` need of it imports neither NumPy nor pydantic, so that they start at once.
"""
