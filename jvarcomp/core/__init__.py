"""The contract, pytrees, domains, checks, the array namespace and compilation."""
