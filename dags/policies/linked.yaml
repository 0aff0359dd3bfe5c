k: 5
known_rows: one  # under `all`, no later stay of a patient could be released
tables:
  patients:
    key: patient_id
    qi: [sex, born, postcode]
    ranges: [born]
  stays:
    key: stay_id
    references: {patient_id: patients}
    qi: [ward, admitted]
    ranges: [admitted]
  diagnoses:
    references: {stay_id: stays}
    keep: [diagnosis]
