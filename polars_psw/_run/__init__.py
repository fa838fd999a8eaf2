"""From a method's `Request`, by way of the `Runner`, to its `Result`."""
