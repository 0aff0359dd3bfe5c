-- The history, and both ends of dags/database.py. The visits are made up.
CREATE DATABASE kanon;
CREATE DATABASE public_data;
CREATE DATABASE clinic;
\connect clinic
CREATE TABLE visits AS
SELECT
    n AS patient_id,
    DATE '2025-01-01' + n % 365 AS day,
    (18 + 70 * random() * random())::int AS age,
    (ARRAY['f', 'm'])[1 + n % 2] AS sex,
    '021' || (10 + 30 * random() * random())::int AS postcode,
    (ARRAY['asthma', 'diabetes', 'flu', 'migraine'])[1 + floor(4 * random())::int] AS diagnosis
FROM generate_series(1, 3000) AS n;
