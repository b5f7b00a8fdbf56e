"""The check digits of card numbers and IBANs."""

import re


def luhn_remainder(digits: str) -> int:
    """It is 0 for a valid card number."""
    doubled = [2 * int(digit) for digit in digits[-2::-2]]
    return (sum(map(int, digits[::-2])) + sum(each // 10 + each % 10 for each in doubled)) % 10


def iban_remainder(text: str) -> int:
    """It is 1 for a valid IBAN."""
    return int("".join(str(int(letter, 36)) for letter in text[4:] + text[:4] if letter.isalnum())) % 97


def as_valid_card(text: str) -> str:
    if not text[-1].isdecimal():
        return text
    return text[:-1] + str(-luhn_remainder(re.sub(r"\D", "", text[:-1]) + "0") % 10)


def as_valid_iban(text: str) -> str:
    if not re.fullmatch(r"[A-Z]{2}[0-9]{2}[A-Z0-9 ]+", text):
        return text
    return f"{text[:2]}{98 - iban_remainder(text[:2] + '00' + text[4:]):02}{text[4:]}"
