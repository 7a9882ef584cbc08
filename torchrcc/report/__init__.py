"""What a run leaves for people to read: the backtest and the page."""
