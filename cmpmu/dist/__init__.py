"""The scipy.stats distributions."""
