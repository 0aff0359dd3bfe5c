k: 5
qi: [age, sex, postcode, language, insurer]
keep: [diagnosis, nights]
drop: [patient_id]
