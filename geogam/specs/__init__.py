"""What a formula asks of each smooth term. This is the last layer that knows terms by name."""
