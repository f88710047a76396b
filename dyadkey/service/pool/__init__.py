"""The pool: one SQLite file that holds the keys and everything that must survive a crash.

Nothing here imports numpy or pydantic, so that `status` and `take` start at once.
"""
