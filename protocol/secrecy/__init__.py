"""How secret the samples are: their credit, Eve's allowance, and amplification."""
