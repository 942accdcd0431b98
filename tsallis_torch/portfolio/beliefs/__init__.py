"""What is believed of the market: its history, the estimates made from it, and the gain."""
