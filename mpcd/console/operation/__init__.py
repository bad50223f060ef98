"""The pages and routes through which an operator sees alarms, and answers them."""
