"""The paper's gradient estimators, each with its stated bounds."""
