"""This package has the public discussion's messages, their packets, and a reliable channel."""
