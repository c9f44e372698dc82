"""Provides each feature as an operation: a request, a function that runs it, and a result.

The functions never print or exit. Python, the command line and the server all call them.
"""
