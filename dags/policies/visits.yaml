k: 5
qi: [age, sex, postcode, language, insurer]
ranges: [age]
keep: [diagnosis, nights]
drop: [patient_id]
