"""The methods of a design. Each folder holds one feature: its estimators, its requests and its tables."""
