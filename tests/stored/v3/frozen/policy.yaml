k: 2
qi: [age, town]
ranges: [age]
keep: [id, illness]
ledger: ledger
row_key: id
departures: freeze
