"""Every feature as an operation: a request, a function that never prints or exits, and a result.

Python, the command line and the server all call these functions.
"""
