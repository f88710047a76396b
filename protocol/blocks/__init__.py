"""This package runs Theorem 2 on long blocks of independent samples, whatever their
distribution."""
