"""The one loop in which ranks share work: they spend a budget, and then leave together."""
