k: 2
known_rows: one
erasures: secret
ledger: ledger
accept: ["identifier:patients.name"]
tables:
  patients: {key: id, qi: [age], ranges: [age], keep: [name]}
  stays: {key: stay, references: {id: patients}, qi: [ward]}
  bills: {references: {stay: stays}, keep: [amount]}
