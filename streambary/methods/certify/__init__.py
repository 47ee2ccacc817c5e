"""The two bounds: feasible plans and their cost, and dual bounds with the pricing behind them."""
