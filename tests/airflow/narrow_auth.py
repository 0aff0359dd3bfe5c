from airflow.api_fastapi.auth.managers.simple.simple_auth_manager import SimpleAuthManager


class NarrowAuthManager(SimpleAuthManager):
    """The user `narrow` may read one DAG, and `newcomer` none."""

    def is_authorized_dag(self, *, user, details=None, **rest):
        if user.username == "admin":
            return True
        return user.username == "narrow" and details is not None and details.id == "kanon_staged"
