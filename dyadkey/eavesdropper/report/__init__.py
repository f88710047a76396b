"""What an audit found, and its forms for a terminal and a browser."""
