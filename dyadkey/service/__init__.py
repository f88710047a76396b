"""What both services stand on: home, samples, link, pool and key delivery."""
