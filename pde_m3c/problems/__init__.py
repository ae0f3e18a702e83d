"""The three problems of the paper."""
