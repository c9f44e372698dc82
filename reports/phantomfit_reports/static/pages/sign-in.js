import { h } from "../dom.js";
import { get } from "../server.js";
import { startSession } from "../session.js";
import { checkbox, field, form, notice, submitButton } from "../widgets.js";

export function signInPage(reason, signedIn) {
  const token = h("input", {
    name: "token",
    type: "password",
    required: true,
    autofocus: true,
    autocomplete: "off",
  });
  const fields = [
    field("Token", token),
    checkbox("Keep me signed in on this computer", { name: "kept" }),
  ];
  const submit = async (values) => {
    const secret = values.token.trim().replace(/^.*#token=/, "");
    await get("/me", { secret });
    startSession(secret, "kept" in values);
    signedIn();
  };
  return h(
    "section.card.sign-in",
    {},
    h("h1", {}, "Sign in"),
    reason && h("div", { role: "alert" }, notice("warning", "Signed out.", reason)),
    form(fields, submitButton("Sign in"), submit),
    h("p.hint", {}, "Ask the operator of this server for a token, or open your sign-in link."),
  );
}
