"""The estimators and the posterior. They see operators only."""
