"""Text that came from the other side."""


def printable(text: str, most: int = 200) -> str:
    """Safe for a terminal or a log: one line, with no escapes."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:most])
    return shown + "..." * (len(text) > most)
