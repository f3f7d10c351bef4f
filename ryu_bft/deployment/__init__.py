"""What a deployment is made of: configuration, keys and the control network."""
