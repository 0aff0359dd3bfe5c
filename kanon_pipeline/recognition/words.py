"""What the words of a column's name or label say of it.

No list can be complete. So a word here can only make a draft more useful: under a template, a
column that none of them vouches for is left out.
"""

import re
import unicodedata
from functools import cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


PEOPLE = _words("""person people individual patient pat pt subject subj usubj subjid usubjid member
    client customer cust respondent resp participant employee student pupil user beneficiary bene
    mrn ssn nhs pid seqn pnr bsn cpr paciente paziente pacjent pasient patienten persona persoon
    personne pessoa personen personnummer proband teilnehmer kunde kunden cliente klant""")
ACTING = _words("sender from buyer payer owner author holder caller")
PARTIES = ACTING | _words(
    "receiver recipient to seller payee callee reports manager referrer spouse"
)
STAFF = _words("""employee staff provider doctor physician clinician nurse caregiver practitioner
    agent rep salesperson teacher driver""")
BELONGINGS = _words("account card device address location household family policy vehicle contract")
HOUSEHOLDS = _words("household hh hid hhid family")
EVENTS = HOUSEHOLDS | _words("""encounter visit stay admission episode claim order invoice event
    record row case sample specimen provider physician doctor payer organization organisation site
    hospital clinic study""")
KEYS = _words(
    "id ids uuid guid key number nbr num no nr nummer numero identifier unique ref sequence"
)
COUNTS = _words("n num number count total anzahl nombre")  # where a name begins with one
NAMES = _words("""name names firstname lastname surname forename fullname username maiden initials
    nom prenom vorname nachname nombre apellido apellidos nome cognome naam""")

# A kind of column, and the words that give it away. The first kind that fits is taken.
KINDS = {
    "identifier": NAMES
    | _words("""email mail
        phone telephone telefon telefono tel mobile fax address adresse direccion street strasse ssn
        passport iban ip url mrn nhs license licence drivers plate vin serial account beneficiary
        photo fingerprint latitude longitude lat lon lng"""),
    "birth": _words("birth born dob brth birthday geburt geburts naissance nacimiento nascita"),
    "postcode": _words("zip zipcode zcta postcode postal postleitzahl plz"),
    "county": _words("county fips"),
    "town": _words("""city town village place precinct tract district municipality neighborhood
        neighbourhood borough ort stadt gemeinde ville commune ciudad municipio comune
        geo geom geometry geohash wkt coordinates coords grid map tile quadkey easting northing"""),
    "age": _words("age agep alter edad eta idade leeftijd wiek alder возраст"),
    "date": _words("date dt dtc datum fecha year jahr"),
    "state": _words("state"),
    "sex": _words("sex gender gendr geschlecht sexe sexo sesso geslacht пол"),
    "race": _words("race"),
    "trait": _words("""ethnicity ethnic language nationality country marital religion occupation
        education job"""),
}
CODES = KEYS | _words("""code codes cd zip zipcode zcta postcode postal plz fips type category class
    status group region area district county state country tract ward icd drg naics sic isco phone
    occupation industry education race ethnicity diagnosis diag source flight clinic hospital""")
MEASUREMENTS = _words("""age year years yrs income salary wage wages pay height weight bmi balance
    amount price cost value days months hours minutes nights duration children size count latitude
    longitude distance expend expenditure spending savings revenue sales""")
SHORT_UNITS = _words("month months week weeks day days")

# What may go out under a template: amounts that are numbers, and categories or their codes.
AMOUNTS = _words("""height weight bmi mass pulse temperature pressure systolic diastolic sbp dbp
    glucose cholesterol hdl ldl creatinine hemoglobin haemoglobin hba score dose dispenses quantity
    cost costs charge charges price amount expenses coverage nights los duration procedures
    medications diagnoses outpatient inpatient emergency visits admissions utilization""")
CATEGORIES = _words("""diagnosis diagnoses diag dx icd drg snomed loinc condition illness disease
    symptom procedure medication drug treatment therapy arm vaccine outcome result severity stage
    smoker smoking readmitted readmission discharge disposition specialty speciality code type class
    category status unit units""")
THINGS = CATEGORIES | _words(
    "visit variable test parameter product item track genre course qualifier"
)
DETAILS = THINGS | _words("description concept value")
FILLERS = COUNTS | _words("""of the in at and main primary secondary principal first second base
    body index blood heart rate lab medical healthcare claim payer reason encounter admission visit
    source group level kg cm mg mm hg m a c""")

_KNOWN = PEOPLE.union(
    EVENTS, CODES, MEASUREMENTS, SHORT_UNITS, AMOUNTS, CATEGORIES, FILLERS, *KINDS.values()
)
_ENDINGS = ("code", "name", "date", "dtc")  # these count at the end of an unknown word too
_LONGEST = 40  # letters of a word that may be several


@cache
def words_of(name: str) -> tuple[str, ...]:
    """In lower case, without accents. `REASONCODE`, `reasonCode` and `reason_code` are alike."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)
    )
    return tuple(part for word in re.findall(r"[^\W\d_]+", plain) for part in _split(word))


def _split(word: str) -> tuple[str, ...]:
    if known := len(word) <= _LONGEST and _into_known_words(word):
        return known
    ending = next((ending for ending in _ENDINGS if word.endswith(ending)), None)
    return (word,) if ending is None else (word.removesuffix(ending), ending)


def _into_known_words(word: str) -> tuple[str, ...]:
    """Empty if it cannot be done. Only the last may have two letters, as in `personid`."""
    if word in _KNOWN:
        return (word,)
    for length in range(len(word) - 2, 2, -1):
        if word[:length] in _KNOWN and (rest := _into_known_words(word[length:])):
            return (word[:length], *rest)
    return ()
