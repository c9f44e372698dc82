"""Makes text from files and from other users safe to print."""


def printable(text: str) -> str:
    """Replace each control character with a space, so that the text cannot steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
