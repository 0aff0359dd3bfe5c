site_name: kanon-pipeline
site_description: k-anonymous releases of personal data, from Apache Airflow
use_directory_urls: false  # so that site/index.html opens without a server

theme:
  name: material
  font: false  # nothing is loaded from the network
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, toggle: {icon: material/weather-night, name: Dark mode}}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, toggle: {icon: material/weather-sunny, name: Light mode}}

plugins: [search]
extra_css: [site.css]
extra_javascript: [site.js]
markdown_extensions: [pymdownx.superfences, {toc: {permalink: true}}]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview and terms: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Draft a policy: guides/drafting.md
      - Start from a regulator's rule: guides/regulators.md
      - Show ranges or means: guides/ranges.md
      - Protect sensitive values: guides/sensitive.md
      - Release linked tables: guides/linked.md
      - Release a survey: guides/surveys.md
      - Use databases and lakes: guides/databases.md
      - Give right answers: guides/answers.md
      - Get it signed off: guides/sign-off.md
      - Send a release: guides/sending.md
      - Run it in Airflow: guides/airflow.md
      - Monitor the cost: guides/operations.md
      - Release a series: guides/series.md
      - Release a monthly extract: guides/monthly.md
      - Erase a person: guides/erasing.md
      - Change a series: guides/amending.md
      - Verify and audit: guides/auditing.md
      - Release a large table: guides/scale.md
      - Write plug-ins: guides/plugins.md
  - Explanations:
      - Choosing the columns and k: explanations/choosing.md
      - What is protected: explanations/privacy.md
      - The minimality attack: explanations/minimality.md
      - What joins reveal: explanations/joins.md
      - How a series works: explanations/cohorts.md
      - The lower bound: explanations/bounds.md
      - The solvers: explanations/solvers.md
  - Reference:
      - Commands: reference/commands.md
      - Options: reference/options.md
      - Demands: reference/demands.md
      - Hazards: reference/hazards.md
      - Recoding: reference/recoding.md
      - Which options combine: reference/combinations.md
      - Python and operators: reference/python.md
      - Input files: reference/inputs.md
      - Database types: reference/database-types.md
      - The release folder: reference/release.md
      - Verification: reference/verification.md
      - The ledger: reference/ledger.md
      - Upgrading: reference/upgrading.md
      - Claims and tests: reference/claims.md
      - Benchmarks of blanks: reference/benchmarks.md
      - Benchmarks of what is kept: reference/benchmarks-analyst.md
