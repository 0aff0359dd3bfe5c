from airflow.api_fastapi.auth.managers.simple.simple_auth_manager import SimpleAuthManager


class NarrowAuthManager(SimpleAuthManager):
    """The user `narrow` may read one DAG. `newcomer` may read them all, but none of their runs."""

    def is_authorized_dag(self, *, user, details=None, access_entity=None, **rest):
        if user.username == "admin" or (user.username == "newcomer" and access_entity is None):
            return True
        return user.username == "narrow" and details is not None and details.id == "kanon_staged"
