"""The methods: their terms, their equations, and a method with values for its parameters."""
