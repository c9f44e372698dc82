"""The steps of a course: finding its scans, fitting them to one reference, and summing the dose."""
