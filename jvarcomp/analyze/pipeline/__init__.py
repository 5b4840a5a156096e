"""The steps that every command takes: read, recognise, fit, infer, describe."""
