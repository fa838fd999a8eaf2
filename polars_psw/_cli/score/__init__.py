"""`psw score`, which applies a saved model to a file."""
