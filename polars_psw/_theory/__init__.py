"""The parts of `psw.theory`."""
