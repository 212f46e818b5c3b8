"""The file in which an agent keeps its rows until an observer has them."""
