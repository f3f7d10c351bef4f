"""The paper's application: cheapest paths, with bandwidth reserved along them."""
