"""Words that show what a column holds: in headers of several languages, and in people's names."""

import contextlib
import functools
import importlib
import itertools
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(folded(text).split())


def folded(text: str) -> str:
    """The text in lower case and without accents."""
    return "".join(each for each in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(each))


def words_of(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", folded(re.sub(r"([a-z])([A-Z])", r"\1 \2", header)))


def mentions(header: str, words: Collection[str]) -> bool:
    """Whether a header has one of the words.

    Long words, and those of scripts without spaces, count in compounds too.
    """
    own = words_of(header)
    joined = "".join(own)
    if any(word in words for word in [*own, *map("".join, itertools.pairwise(own))]):
        return True
    return any(word in joined for word in words if len(word) >= 7 or word[0] >= "\u1100")


NUMBERING = _words("no nr number num ref")
PEOPLE = _words(
    "person patient customer client user employee member student passenger driver guest owner author doctor physician "
    "nurse teacher parent mother father child spouse partner contact subject participant respondent buyer seller "
    "applicant candidate manager agent host player recipient sender holder cardholder donor tenant staff cust emp "
    "kunde kunden mitarbeiter arzt paciente cliente empleado usuario paziente klant pacjent klient "
    "пациент клиент 患者 顾客 客户"
)
THINGS = _words(
    "product item brand model company firm store shop city town county state country region zone district borough "
    "place location station airport school team club category class type file title species breed drug color colour "
    "sku ean upc isbn barcode fips tract zip postcode stadt ort ville ciudad produkt produit producto"
)
QUANTITIES = _words(
    "amount price cost total sum revenue income sales budget gross value population count size bytes balance "
    "minutes seconds duration time timestamp date views volume cap betrag preis umsatz prix montant precio importe"
)
HEADERS = {
    "first name": _words("firstname forename givenname fname vorname prénom voornaam imię förnamn fornavn имя"),
    "last name": _words(
        "lastname surname familyname lname maidenname nachname apellido apellidos cognome sobrenome achternaam "
        "nazwisko efternamn soyad фамилия"
    ),
    "name": _words(
        "name names fullname nom nombre nome naam namn navn nimi név jméno isim фио 姓名 氏名 名前 이름 성명 الاسم"
    ),
    "email": _words("email mail courriel correo почта 邮箱 メール"),
    "address": _words(
        "address addr adresse anschrift dirección domicilio indirizzo endereço adres адрес 地址 住所 주소"
    ),
    "phone": _words(
        "phone telephone tel mobile cell fax telefon teléfono handy móvil celular телефон 电话 手机 電話 전화"
    ),
    "card number": _words("card creditcard cc pan kreditkarte tarjeta carte cartão карта"),
    "account number": _words("account acct iban konto kontonummer cuenta compte conta rekening счет 账号 口座"),
    "national id": _words(
        "ssn socialsecurity nationalid passport taxid tin nino nhs sin dni nie nif cpf curp pesel bsn aadhaar "
        "personnummer steuerid codicefiscale licence license mrn паспорт инн снилс 身份证"
    ),
}
HEADER_WORDS = PEOPLE.union(THINGS, QUANTITIES, NUMBERING, _words("id key code text"), *HEADERS.values())
STREETS = {  # how an address names its street, by Faker's locale
    "en_US": r"\b(st|street|ave|avenue|rd|road|blvd|boulevard|ln|lane|dr|drive|ct|court|way|place|apt|suite|box)\b",
    "de_DE": r"(strasse|str\.|weg|platz|gasse|allee|ring)(\W|$)",
    "fr_FR": r"\b(rue|chemin|impasse|allee|quai)\b",
    "es_ES": r"\b(calle|avenida|paseo|plaza|camino|c\.)(\W|$)",
    "it_IT": r"\b(via|viale|piazza|corso|vicolo|strada)\b",
    "pt_BR": r"\b(rua|travessa|praca|estrada|rodovia)\b",
    "nl_NL": r"(straat|laan|plein|gracht|dreef)\b",
    "pl_PL": r"\b(ul\.|ulica|aleja|al\.)",
    "sv_SE": r"(gatan|vagen|grand|torget)\b",
    "ru_RU": r"\b(ул\.|улица|пер\.|проспект)",
    "zh_CN": r"[路街]\w*[号座]",
    "ja_JP": r"丁目|番地",
}


class Names(NamedTuple):
    first: frozenset[str]
    last: frozenset[str]


@functools.cache
def names_by_locale() -> dict[str, Names]:
    """The names that Faker knows, in lower case and without accents. American English comes first."""
    from faker.config import AVAILABLE_LOCALES

    def listed(provider: type, kind: str) -> frozenset[str]:
        lists = [each for name, each in vars(provider).items() if kind in name and isinstance(each, Collection)]
        return frozenset(folded(name) for each in lists for name in each if isinstance(name, str))

    found = {}
    for locale in ["en_US", *(each for each in AVAILABLE_LOCALES if "_" in each and each != "en_US")]:
        with contextlib.suppress(ImportError):
            provider = importlib.import_module(f"faker.providers.person.{locale}").Provider
            found[locale] = Names(listed(provider, "first_names"), listed(provider, "last_names"))
    return {locale: names for locale, names in found.items() if min(map(len, names)) >= 20}


@functools.cache
def all_names() -> Names:
    return Names(*(frozenset().union(*each) for each in zip(*names_by_locale().values())))
