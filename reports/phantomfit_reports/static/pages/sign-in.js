import { h } from "../dom.js";
import { get, setToken } from "../server.js";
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
    setToken(secret, "kept" in values);
    signedIn();
  };
  return h(
    "section.card.sign-in",
    {},
    h("h1", {}, "Sign in"),
    reason && h("div", { role: "alert" }, notice("warning", "Signed out.", reason)),
    form(fields, submitButton("Sign in"), submit),
    h(
      "p.hint",
      {},
      ["Open the link that ", h("code", {}, "phantomfit serve"), " printed, or make a token with "],
      [h("code", {}, "phantomfit token create NAME"), "."],
    ),
  );
}
