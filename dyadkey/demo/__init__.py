"""The demo: a broker, Alice and Bob as three processes, on a simulated source."""
